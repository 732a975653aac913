# ProtoDUNE-SP, with the electronics of Wire-Cell's pdsp/params.jsonnet.
# tred-stages run FILE -c protodune-sp

detector:
  name: protodune-sp # which brings its amplifiers and ADCs
continuous:
  droop: 1100 # µs
