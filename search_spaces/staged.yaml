name: staged
description: How far staged training gets beyond TV, given minutes and not seconds.
references: [tv]
set: {data.varied: false, data.generated: 0, validate_every: 100000}
grid: {method: staged, unroll_depth: 6}
presets:
  demo-cbct:
    set: {data.views: 10}
    grid:
      method: staged
      unroll_depth: 16
      steps: 5600
      patch: 16x16x16
      batch_size: 4
      loss: mse
      network.sharpen: 4
      network.channels: [[16, 32, 32, 32]]
  # In MRI a patch that is smaller than a slice costs unrolling dearly, and staged training nothing.
  demo-mri:
    set: {data.rates: 5, data.simulation: simple, data.noise: 0.05}
    grid:
      - {method: staged, unroll_depth: 4, patch: 32x32, batch_size: 8}
      - {method: staged, unroll_depth: 4, patch: 64x64}
      - {steps: 300, patch: 32x32, batch_size: 8}
      - {steps: 300, patch: 64x64}
