"""`convnet`: a compact 3D network that predicts affinities."""
