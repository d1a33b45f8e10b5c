format_version: 1
name: released
preset: smoke-cbct
set:
  steps: 4
  precision: fp32
  patch: 8x8x8
  network: {channels: [2, 2, 4, 4]}
  data: {phantoms: 3, shape: 8x16x16, detector: 12x24, views: [6]}
  start: tv
  tv_start: {iterations: 4, solver: subsets}
  network.noise_input: true
  refit.iterations: 2
  ramp_cap: 1
  network.sharpen: 10
  non_negative: true
  flips: true
  loss: log_mse
  optimiser: muon
  average: 0.9
  inference.passes: auto
grid: {seed: [0, 1]}
references: []
