"""The selected neuron as a surface, made again in the background after each edit."""

import numpy as np
from bioimage_cpp.mesh import smooth_mesh
from napari.layers import Layer, Surface
from qtpy.QtCore import QObject

from napari_emseg.measure.shapes import Mesh, mesh_of
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.widgets.common.jobs import Runner
from napari_emseg.widgets.common.layers import remove_layers
from napari_emseg.widgets.proofread.session import ProofreadSession

_MOST_VOXELS = 2_000_000


class LiveMesh(QObject):
    """While it is on, the viewer is in 3D and shows the selected neuron's mesh."""

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self.runner, self.on = session, Runner(self), False
        self._framed_body = 0
        self._hidden: list[Layer] = []
        self._point: tuple[float, ...] = ()
        self.runner.failed.connect(lambda error: session.say(f"No mesh: {error}."))
        session.selected.connect(self._update)
        session.viewer.dims.events.ndisplay.connect(self._follow_viewer)

    def switch(self, on: bool) -> None:
        """Go to the mesh in 3D, or back to the sections."""
        viewer = self._session.viewer
        if on == self.on:
            return
        self.on = on
        if on:
            # In 3D napari would load each visible volume whole, and they would hide the mesh.
            self._hidden = [layer for layer in viewer.layers if layer.visible]
            self._point = viewer.dims.point
            self._set_visible(False)
            viewer.dims.ndisplay = 3
            self._update()
        else:
            self.runner.cancel()
            # Even hidden, a mesh that reaches a face would put the slider between two sections.
            remove_layers(viewer, [self._session.existing_layer("mesh")])
            self._framed_body = 0
            viewer.dims.ndisplay = 2
            if len(self._point) == viewer.dims.ndim:
                viewer.dims.point = self._point
            self._set_visible(True)

    def close(self) -> None:
        """Back to the sections, for good."""
        self.switch(False)
        self._session.viewer.dims.events.ndisplay.disconnect(self._follow_viewer)

    def _follow_viewer(self) -> None:
        if self.on and self._session.viewer.dims.ndisplay == 2:
            self.switch(False)
            self._session.selected.emit()

    def _set_visible(self, visible: bool) -> None:
        for layer in self._session.viewer.layers:
            if layer in self._hidden:
                layer.visible = visible

    def _update(self) -> None:
        session = self._session
        if not self.on:
            return
        body = session.body
        if not body:
            self.runner.cancel()
            if (layer := session.existing_layer("mesh")) is not None:
                layer.visible = False
            return
        mask, box = Snapshot.of(session.state).mask_of(body)
        size = np.array(session.state.voxel_size)

        def show(mesh: Mesh) -> None:
            data = (mesh.points / size, mesh.faces)
            layer = session.own_layer("mesh", Surface, data, shading="flat")
            # Paler, as shading darkens.
            colour = 0.4 + 0.6 * session.layer.get_color(session.neuron)
            layer.vertex_colors = None
            layer.data = data
            layer.vertex_colors = np.tile(colour, (len(data[0]), 1))
            layer.visible = True
            if body != self._framed_body:
                session.viewer.fit_to_view(layers=[layer], margin=0.2)
            self._framed_body = body

        self.runner.start(lambda _: _smoothed(mesh_of(mask, box, size, _MOST_VOXELS)), show)


def _smoothed(mesh: Mesh) -> Mesh:
    """Without the voxels' steps. This is for the eye only; exported meshes keep every one."""
    return mesh._replace(points=smooth_mesh(mesh.points, mesh.points, mesh.faces, 4)[0])
