name: recipe
description: From the paper's recipe to the demo's, one change at a time, at equal steps.
plot: {kind: recipe}
grid:
  - &paper
    label: paper's recipe
    start: fdk
    filtered: false
    step_size: 0.99
    outer_skip: false
    network.weights: null
    network.init: deepinv
    lr: 1e-4
    final_lr: 1e-8
    beta2: 0.999
    clip_norm: null
    approximation: false
  - &adam
    <<: *paper
    label: + faster Adam
    lr: 3e-3
    final_lr: 1e-6
    beta2: 0.95
    clip_norm: 1
  - &skip {<<: *adam, label: + outer skip and its init, outer_skip: true, network.init: residual}
  - &step {<<: *skip, label: + filtered step of 1.9/L, filtered: true, step_size: 1.9}
  - &demo {<<: *step, label: + least-squares start (the demo), start: least_squares}
  - {<<: *demo, label: + approximation, approximation: true, fit.form: increment}
  - {<<: *demo, label: approximation in the paper's form, approximation: true, fit.form: paper}
presets:
  demo-mri:
    set: {patch: 8x24x24}
    grid: &mri
      - {<<: *paper, start: adjoint}
      - {<<: *adam, start: adjoint}
      - {<<: *skip, start: adjoint}
      - {<<: *step, label: + step of 1.9/L, start: adjoint, filtered: false}
      - &mri_demo {<<: *demo, filtered: false}
      - {<<: *mri_demo, label: + approximation, approximation: true, fit.form: increment}
      - {<<: *mri_demo, label: approximation in the paper's form, approximation: true, fit.form: paper}
  smoke-mri: {grid: *mri}
  paper-mri: {grid: *mri}
