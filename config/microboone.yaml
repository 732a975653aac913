# MicroBooNE, with the electronics of Wire-Cell's uboone/params.jsonnet.
# tred-stages run FILE -c microboone --set detector.wires=microboone-celltree-wires-v2.1.json.bz2
# Wire-Cell adds two AC couplings of 1 ms, which continuous.droop cannot both give.

detector:
  drift_length: 255.4 # cm
transport:
  field: 0.273 # kV/cm
  longitudinal_diffusion: 6.4 # cm²/s
  transverse_diffusion: 9.8
response:
  shaping: 2.2 # µs
  plane: 9.04 # cm, from which the charge of ub-10-half.json.bz2 arrives on time
readout:
  scheme: continuous
continuous:
  period: 0.5 # µs
  bits: 12
  v_min: 0 # mV
  v_max: 2000
  baseline: [999.3, 999.3, 231.02]
  gain: 14 # mV/fC
  post_gain: 1.2
