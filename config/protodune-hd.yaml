# ProtoDUNE-HD, with the electronics of Wire-Cell's pdhd/params.jsonnet.
# tred-stages run FILE -c protodune-hd

detector:
  name: protodune-hd # which brings its ADCs: 14 bits, every 0.512 µs
continuous:
  gain: 14 # mV/fC; some of its runs were taken at 7.8
