format_version: 1
name: released
preset: demo-mri
set:
  steps: 4
  precision: fp32
  patch: 16x16
  network: {channels: [2, 2, 4, 4]}
  data: {phantoms: 3, generated: 2, shape: 4x24x24, rates: [3], coils: 3, centre_radius: 3}
grid: {seed: [0, 1]}
references: [tv]
