# The paper's method with the paper's choices: tred-stages run -c config/paper.yaml
# It is the reference for the default methods, and hundreds of times slower.

rasterize:
  method: closed_form
  quadrature: 2
  point_length: 0.1 # a piece shorter than this many σ on every axis is a point
  block_pixels: 4
  block_ticks: 32
  batch_pieces: 100 # i
  chunk_cells: 10 # sub-cells along the first axis that are evaluated at once
  precision: float64

convolve:
  method: full_fft
  block_pixels: 4 # with the default response, blocks are padded to 8 x 8 x 2048
  block_ticks: 32
  batch_blocks: 50 # j: occupied blocks, after re-binning to this shape
  mpcp: true # without it, each sub-cell has a complex transform of its own
  precision: float64

cache:
  step: 0 # stores are lossless
