# DUNE's horizontal drift (1×2×6), with the electronics of Wire-Cell's dune10kt-1x2x6/params.jsonnet.
# tred-stages run FILE -c dune-hd

detector:
  name: dune-hd # which brings its amplifiers, and ADCs of 14 bits
