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
