name: napari-emseg
display_name: EM Segmentation
categories: [Segmentation, Annotation, IO]
contributions:
  commands:
    - id: napari-emseg.segment
      title: Segment
      python_name: napari_emseg.widgets.segment.dock:SegmentDock
    - id: napari-emseg.annotate
      title: Annotate
      python_name: napari_emseg.widgets.annotate.dock:AnnotateDock
    - id: napari-emseg.proofread
      title: Proofread
      python_name: napari_emseg.widgets.proofread.dock:ProofreadDock
    - id: napari-emseg.results
      title: Results
      python_name: napari_emseg.widgets.results.dock:ResultsDock
    - id: napari-emseg.kmeans
      title: K-means features
      python_name: napari_emseg.widgets.features.dock:FeaturesDock
    - id: napari-emseg.classifiers
      title: Boundary classifiers
      python_name: napari_emseg.widgets.boundaries.dock:BoundariesDock
    - id: napari-emseg.agglomeration
      title: Agglomeration
      python_name: napari_emseg.widgets.agglomerate.dock:AgglomerationDock
    - id: napari-emseg.celis
      title: CELIS
      python_name: napari_emseg.widgets.celis.dock:CelisDock
    - id: napari-emseg.read
      title: Read an EM volume
      python_name: napari_emseg.widgets.files.layer_files:get_reader
    - id: napari-emseg.write_image
      title: Save an image with its voxel size
      python_name: napari_emseg.widgets.files.layer_files:write_image
    - id: napari-emseg.write_labels
      title: Save labels with their voxel size
      python_name: napari_emseg.widgets.files.layer_files:write_labels
    - id: napari-emseg.synthetic_sample
      title: Open the synthetic neuropil
      python_name: napari_emseg.widgets.files.layer_files:synthetic_sample
    - id: napari-emseg.fly_sample
      title: Download and open fly FIB-SEM
      python_name: napari_emseg.widgets.files.layer_files:fly_sample
    - id: napari-emseg.cortex_sample
      title: Download and open mouse cortex
      python_name: napari_emseg.widgets.files.layer_files:cortex_sample
  widgets:
    - {command: napari-emseg.segment, display_name: Segment}
    - {command: napari-emseg.annotate, display_name: Annotate}
    - {command: napari-emseg.proofread, display_name: Proofread}
    - {command: napari-emseg.results, display_name: Results}
    - {command: napari-emseg.kmeans, display_name: K-means features}
    - {command: napari-emseg.classifiers, display_name: Boundary classifiers}
    - {command: napari-emseg.agglomeration, display_name: Agglomeration}
    - {command: napari-emseg.celis, display_name: CELIS}
  menus:
    napari/layers/segment:
      - command: napari-emseg.segment
      - command: napari-emseg.kmeans
      - command: napari-emseg.classifiers
      - command: napari-emseg.agglomeration
      - command: napari-emseg.celis
    napari/layers/annotate:
      - command: napari-emseg.annotate
      - command: napari-emseg.proofread
    napari/layers/measure:
      - command: napari-emseg.results
  readers:
    - command: napari-emseg.read
      filename_patterns:
        [
          "*.h5", "*.hdf5", "*.hdf", "*.he5", "*.tif", "*.tiff", "*.btf", "*.zarr", "*.n5",
          "*.mrc", "*.mrcs", "*.map", "*.rec", "*.st", "*.ali", "*.npy", "*.npz",
          "*.nrrd", "*.nhdr", "*.nii", "*.nii.gz",
          "*.emseg", "*.emseg-strokes", "*.emseg-model",
        ]
      accepts_directories: true
  writers:
    - command: napari-emseg.write_image
      layer_types: [image]
      filename_extensions: [.h5, .tif, .zarr, .mrc, .nrrd, .nii, .nii.gz, .hdf5, .hdf, .tiff, .ome.tif, .ome.tiff, .ome.zarr]
      display_name: with voxel size
    - command: napari-emseg.write_labels
      layer_types: [labels]
      filename_extensions: [.h5, .tif, .zarr, .mrc, .nrrd, .nii, .nii.gz, .hdf5, .hdf, .tiff, .ome.tif, .ome.tiff, .ome.zarr]
      display_name: with voxel size
  sample_data:
    - command: napari-emseg.fly_sample
      key: fly
      display_name: Fly FIB-SEM by FlyEM, with truth (1.4 MB download)
    - command: napari-emseg.cortex_sample
      key: cortex
      display_name: Mouse cortex by Kasthuri et al., 24 sections (25 MB download)
    - command: napari-emseg.synthetic_sample
      key: synthetic
      display_name: Synthetic neuropil, with truth
