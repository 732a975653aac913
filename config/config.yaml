# Every setting, with its default. Plain `snakemake` reads this file; to use a copy of it, give
# `tred-stages run -c FILE`. Units: cm, µs, MeV, kV/cm, electrons.

# Files of track segments. Default: a generated sample.
inputs: []
# Folder for the results. Default: `results` in the current folder.
output: null
# Seed of the noise and of charge fluctuations.
seed: 0
# Sets of whole events per input. Default: one per 250 m or so of track in the TPCs.
shards: null
# Memory that one job may use, GB.
memory_gb: 4.0
# auto, cpu, cuda or cuda:N.
device: auto
# Values by setting, as in `{readout.threshold: [5000, 7000]}`. Each combination is run.
scan: {}
# Changes by name, as in `{gain_up: {readout.gain: 4.4}}`. Each is run beside the nominal.
variations: {}

# The detector: a preset, larnd-sim's two YAML files, boxes and a pitch, or a wires file.
detector:
  # A preset: ndlar, fsd, 2x2, module0, singlecube, protodune-sp, protodune-hd or dune-hd.
  name: ndlar
  # larnd-sim's detector properties file, in place of a preset. It needs `layout`.
  properties: null
  # larnd-sim's pixel layout file, or a list with one per module. Also a preset's channel map.
  layout: null
  # TPCs in place of a preset, each like `{x: [0, 30], y: [-9, 9], z: [0, 18], anode: low}`.
  boxes: null
  # Pixel pitch of `boxes`, cm.
  pitch: null
  # A Wire-Cell wires file. Beside a preset with wires, it keeps that preset's electronics.
  wires: null
  # From each face of wires to its cathode, cm. Default: half way to the face opposite.
  drift_length: null

# The field response: the current that one drifting electron induces.
response:
  # A .npz or .npy table, or one per module; Wire-Cell's, or one per anode. Default: solved.
  file: null
  # Time step, µs. Default: the file's, or 0.05; for wires up to one sample. A .npy needs it.
  tick: null
  # Distance from the anode at which the response begins, cm. A .npy file needs it.
  plane: null
  # Size of a sub-cell in the file, cm. A .npy file needs it. These three may be lists too.
  bin_size: null
  # Width of the solved response, in pixels; odd.
  pixels: 5
  # Pixels on each side of the charge that see it, at most. Default: the response's width.
  reach: null
  # Width of the solved response of a wire plane, in wires; odd.
  wires: 21
  # Shaping time of the wires' amplifiers, which is folded into their response, µs.
  shaping: 2.2
  # The wires' pulse: cold, or ICARUS's warm, whose height is 0.49 of `continuous.gain`.
  amplifier: cold
  # Length of the solved response, in ticks, unless `plane` sets it.
  ticks: 2000
  # Grids: sub-cells per pitch of the solved response. Default: 10.
  sub_cells: null
  # Edges of unequal sub-cells, in place of `sub_cells`: symmetric, from 0 to 1 of a pitch.
  edges: null
  # modal: functions per pitch that describe the response. More are slower, and more exact.
  modes: 8
  # A solved pad's side over the pitch, or one per module. Default: 0.8; 2 mm on v2b tiles.
  pad: null
  # Add what charge induces on the pads beyond the table. For pixels only.
  far_field: false
  # Waveforms leave out a pad that has only a far signal, if that stays within ± this, e.
  far_field_floor: 10.0
  # Largest error that compression may cause in one electron's accumulated charge; 0: none. modal allows up to ten times as much, since diffusion averages it away.
  tolerance: 0.0001

# From deposited energy to electrons at the anode.
transport:
  # Drift field, kV/cm: one value, or a list with one per module. Default: the detector's.
  field: null
  # Temperature of the argon, K: one value, or one per module. Default: the detector's.
  temperature: null
  # A .npz map of how far a bent field displaces charge, and optionally of that field.
  distortion_file: null
  # Recombination model: birks, or box (the modified box model).
  recombination: birks
  # Birks' A.
  birks_a: 0.8
  # Birks' k, (kV/cm)(g/cm²)/MeV.
  birks_k: 0.0486
  # The box model's alpha.
  box_alpha: 0.93
  # The box model's beta, (kV/cm)(g/cm²)/MeV.
  box_beta: 0.207
  # Electron lifetime, µs. Default: the detector's.
  lifetime: null
  # Diffusion constant along the drift, cm²/s. Default: the detector's.
  longitudinal_diffusion: null
  # Diffusion constant across the drift, cm²/s. Default: the detector's.
  transverse_diffusion: null
  # Drift speed up to the response's plane, cm/µs. Default: from field and temperature.
  drift_speed: null
  # Segments are split into equal pieces no longer than this, cm.
  max_piece: 0.5
  # Particles whose rows ionise nothing and are skipped, by PDG code.
  skip_pdg: [2112]
  # Follow DUNE's converter of ROOT files: its dE/dx, which is 0 for points, and its numbers.
  dune_converter: false
  # Skip a file's rows that come over this long after their event's start, µs. Default: none.
  max_delay: null
  # Simulate only this many events of each file, those of the lowest numbers. Default: all.
  max_events: null
  # Draw the electrons that survive recombination and attachment, in place of their mean.
  fluctuations: false

# From pieces of track to effective charge, in the response's modes or on its grid.
rasterize:
  # modal (the default), or on a grid: separable, or closed_form (the paper's). Setting a grid's option or full_fft, and no method, gives separable. So do wires.
  method: null
  # Grids: Gauss-Legendre points per cell and axis, or sampling, or exact. Default: 2.
  quadrature: null
  # How far a Gaussian is followed, in standard deviations. A piece keeps all its charge. The compiled kernels cut sooner: near 3.4 for a reach of 4, and near 2.2 for 3.
  reach: 4.0
  # Grids: never interpolate charge across a pixel border. Default: false.
  boundary_aware: null
  # Width of a charge block, in pixels.
  block_pixels: 1
  # Length of a charge block, in ticks.
  block_ticks: 32
  # Precision of the blocks: float32 or float64.
  precision: float32
  # closed_form: a piece shorter than this many standard deviations on every axis is a point.
  point_length: 0.1
  # closed_form: pieces in a batch, the paper's i. Default: as many as `memory_gb` allows.
  batch_pieces: null
  # closed_form: sub-cells along the anode's first axis that are done at once. Default: all.
  chunk_cells: null

# From effective charge to induced current.
convolve:
  # How the convolution is done: low_rank (fast), or full_fft (the paper's).
  method: low_rank
  # Precision of the transforms and the current: float32 or float64.
  precision: float32
  # full_fft: width of the blocks that are transformed, in pixels.
  block_pixels: 4
  # full_fft: length of the blocks that are transformed, in ticks.
  block_ticks: 32
  # full_fft: blocks that are transformed at once, the paper's j.
  batch_blocks: 10
  # full_fft: pack mirror pairs of sub-cells as complex numbers, which halves the transforms.
  mpcp: true

# From induced current to hits. Empty values are the detector's.
readout:
  # larpix, burst or qpix for pixels; continuous for wires. Default: larpix, or continuous.
  scheme: null
  # Discriminator threshold, electrons.
  threshold: null
  # Gaussian spread of the pixels' thresholds, electrons. Each keeps its offset in every run.
  threshold_spread: 0.0
  # Whether the electronics add noise.
  noise: true
  # Noise of the value left by a reset, electrons.
  reset_noise: null
  # Noise on the charge at each comparison and sample, electrons.
  charge_noise: null
  # Noise on the threshold at each comparison and sample, electrons.
  threshold_noise: null
  # Length of a clock cycle, µs.
  clock: 0.1
  # Time constant of the front end, µs.
  rise_time: 0.1
  # Time constant with which the front end forgets its charge, µs. Default: it never does.
  leak_time: null
  # Cycles of integration between a crossing and its sample.
  hold_cycles: null
  # Cycles after a sample in which arriving charge is lost.
  reset_cycles: null
  # Cycles after a hit in which nothing triggers, the reset included.
  busy_cycles: null
  # Cycles from one periodic reset to the next; 0: none.
  periodic_reset_cycles: null
  # For `burst`: digitisations that follow the first, with no reset between them.
  burst_samples: 3
  # For `burst`: cycles from one digitisation to the next.
  burst_cycles: 28
  # For `qpix`: the charge of one timestamp, electrons.
  quantum: 6250.0
  # Gain, mV per 1000 electrons.
  gain: null
  # Output at zero charge, mV.
  pedestal: null
  # Bottom of the ADC's range, mV.
  v_cm: null
  # Top of the ADC's range, mV.
  v_ref: null
  # Values that the ADC can give: 256 for LArPix v2, 1024 for v3.
  adc_counts: null
  # The ADC's values span this many times `v_ref` − `v_cm`.
  adc_scale_factor: null
  # The ADC's value at `v_cm` and below, counts.
  adc_offset: null
  # round, as larnd-sim did in 2024, or floor, as its later versions do.
  adc_rounding: round
  # larnd-sim's .npz of each pixel's threshold, or a list with one per module.
  thresholds_file: null
  # larnd-sim's .npz of each pixel's gain, or a list with one per module.
  gains_file: null
  # larnd-sim's .npz of each pixel's pedestal, or a list with one per module.
  pedestals_file: null
  # larnd-sim's JSON of channels whose hits are lost. It needs `detector.layout`.
  bad_channels_file: null
  # Keep only the pixel hits in [from, to), µs on the input's clock. Default: keep all.
  window: null
  # The window opens again at this interval, µs: 1.2e6 for beam spills. Default: only once.
  window_period: null
  # A discriminator is live only above this fraction of its threshold, in noiseless charge.
  live_fraction: 0.25
  # A discriminator is live only if its charge moved by more than this in `live_window`, e.
  live_change: 10.0
  # The time within which a pixel's charge must move by `live_change`, µs.
  live_window: 20.0

# The amplifiers and ADCs of wires. The defaults are ProtoDUNE-SP's.
continuous:
  # Time between samples, µs; a whole number of ticks. protodune-hd has 0.512. Default: 0.5.
  period: null
  # Resolution of the ADC. protodune-hd and dune-hd have 14. Default: 12.
  bits: null
  # Bottom of the ADC's range, mV.
  v_min: 200.0
  # Top of the ADC's range, mV.
  v_max: 1600.0
  # Output without signal, for the planes U, V and W, mV.
  baseline: [1003.4, 1003.4, 507.7]
  # Height of the shaped pulse of a sudden charge, mV/fC.
  gain: 14.0
  # A further factor between the amplifier and the ADC. protodune-hd has 1. Default: 1.1365.
  post_gain: null
  # Noise on the planes U, V and W, as the sudden charge whose pulse is as high; electrons.
  white_noise: [550.0, 550.0, 500.0]
  # Wire-Cell noise spectra, in place of `white_noise`. `readout.noise` turns all noise off.
  noise_file: null
  # Shaped noise that each group of channels shares, in electrons like `white_noise`.
  coherent_noise: 0.0
  # Consecutive channels in a group with coherent noise, unless a file gives the groups.
  coherent_channels: 32
  # Wire-Cell's spectra of coherent noise, or a list of files, in place of `coherent_noise`.
  coherent_file: null
  # Wire-Cell's list of each group's channels, for spectra that name their group.
  coherent_groups_file: null
  # Time constant of the AC coupling, µs; ProtoDUNE's is 1100. Default: no droop.
  droop: null
  # frames.h5 keeps 64 samples of a channel if their noiseless signal exceeds this, counts.
  floor: 0.1

# Scintillation light. What is left empty is the preset's, or the properties file's.
light:
  # Simulate the light detectors, and write `light.h5`.
  enabled: false
  # Draw the photoelectrons and add electronic noise. Otherwise waveforms are their means.
  noise: true
  # larnd-sim's .npz table of visibilities, or a list with one per module. Default: built in.
  table: null
  # How tables and channels count y: top_down, or bottom_up as larnd-sim since November 2025.
  table_order: null
  # larnd-sim's .npy of a SiPM's response to one photoelectron. Default: a damped sine.
  impulse_file: null
  # larnd-sim's .npy of noise spectra, a row for each channel. Default: white noise.
  noise_file: null
  # beam: one record of all channels for each event; threshold: each module triggers itself.
  trigger: null
  # Trigger level of each sum of six channels, negative ADC counts. A short list repeats.
  threshold: null
  # How long a record lasts before and after its trigger, µs.
  window: null
  # Pulse area of a photoelectron in each channel, negative counts·µs. A short list repeats.
  gain: null
  # Factor on each channel's visibility. A short list repeats.
  efficiency: null
  # Share of the photons that come from the fast decay.
  singlet_fraction: null
  # Time constant of the slow decay, µs.
  triplet_time: null

# What is written beside the hits.
export:
  # Write `packets.h5` in the LArPix format, for ndlar_flow. It needs `detector.layout`.
  packets: false
  # Record the segments that made each hit; for wires, the charge that each channel gets.
  truth: false
  # Segments listed per packet in `mc_packets_assn`, the largest ones. `hits.h5` has them all.
  sources: 20
  # The packets' chip, 2 or 3. Default: the properties', or else 3 for an ADC of over 8 bits.
  larpix_version: null
  # How long before its digitisation a hit's packet is stamped, µs. Today's larnd-sim has 0.
  timestamp_offset: 2.0
  # Write `report.html`, as `tred-stages report` does.
  report: false
  # For packets. spills: the input's times are absolute; separate: each event starts near 0.
  events: auto
  # Time from one beam spill to the next, µs.
  spill_period: 1200000.0
  # Time from one separate event to the next on the packets' clock, µs.
  event_spacing: 100000.0

# The stores that stages exchange.
cache:
  # Where they are kept. Default: `cache` in the output folder.
  dir: null
  # Stages whose stores are kept. The others run in memory, in the job that follows.
  keep: ["response", "transport", "rasterize", "convolve", "readout"]
  # Stored charge and current are rounded to this or the power of 2 below, electrons; 0: not.
  step: 0.015625
