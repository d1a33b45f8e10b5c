format_version: 1
name: released
preset: demo-cbct
set:
  steps: 4
  precision: fp32
  patch: 8x8x8
  network: {channels: [2, 2, 4, 4]}
  data: {phantoms: 3, generated: 2, shape: 8x16x16, detector: 12x24, views: [6]}
grid: {seed: [0, 1]}
references: [tv]
