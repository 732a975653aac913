# The run whose files are beside this one. They stay as they are: later releases must open them.
inputs: [a.h5]
output: results
detector:
  name: singlecube
response:
  ticks: 128
  pixels: 3
  modes: 2
  far_field: true
export:
  truth: true
