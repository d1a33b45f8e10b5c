name: recipe
description: From the paper's recipe to the demo's, one change at a time, at equal steps.
plot: {kind: recipe}
set: {network.weights: null, approximation: false}
references: [tv]
grid:
  - &paper
    label: paper's recipe
    start: fdk
    filtered: false
    step_size: 0.99
    outer_skip: false
    network.init: deepinv
    lr: 1e-4
    decay: 1
    final_lr: 1e-8
    beta2: 0.999
    clip_norm: null
    ramp_cap: null
    network.sharpen: 1
    non_negative: false
    flips: false
    average: 0
    loss: mse
    optimiser: adam
    data_step: gradient
    network.noise_input: false
    network.remove_phase: false
  - &adam
    <<: *paper
    label: + faster Adam, outer skip
    lr: 2e-3
    decay: 0.4
    final_lr: 1e-6
    beta2: 0.95
    clip_norm: 1
    outer_skip: true
    network.init: residual
  - &step {<<: *adam, label: "+ filtered step of 1.9/L, least-squares start", filtered: true, step_size: 1.9, start: least_squares}
  - &cap {<<: *step, label: + capped ramp, ramp_cap: 1}
  - &sharp {<<: *cap, label: + sharpened input, network.sharpen: 10}
  - &tv {<<: *sharp, label: + TV start, start: tv}
  - &clamp {<<: *tv, label: + non-negativity, non_negative: true}
  - &flips {<<: *clamp, label: + flips and turns, flips: true}
  - &average {<<: *flips, label: + averaged weights, average: 0.9}
  - &muon {<<: *average, label: + Muon, optimiser: muon}
  - &noise {<<: *muon, label: + noise level as an input, network.noise_input: true}
  - &log {<<: *noise, label: + logarithmic loss, loss: log_mse}
  - {<<: *log, label: + short data step (the demo), step_size: 0.6}
presets:
  demo-cbct:
    set: {patch: 8x24x24}
  demo-mri:
    set: {patch: 64x64}
    grid: &mri
      - {<<: *paper, start: adjoint}
      - &m_adam {<<: *adam, start: adjoint, lr: 4e-3}
      - &m_step {<<: *m_adam, label: "+ step of 1.9/L, least-squares start", step_size: 1.9, start: least_squares}
      - &m_sharp {<<: *m_step, label: + sharpened input, network.sharpen: 4}
      - &m_tv {<<: *m_sharp, label: + TV start, start: tv}
      - &m_flips {<<: *m_tv, label: + flips and turns, flips: true}
      - &m_average {<<: *m_flips, label: + averaged weights, average: 0.9}
      - &m_muon {<<: *m_average, label: + Muon, optimiser: muon}
      - &m_noise {<<: *m_muon, label: + noise level as an input, network.noise_input: true}
      - &m_phase {<<: *m_noise, label: + phase removed, network.remove_phase: true}
      - &m_cg {<<: *m_phase, label: + conjugate-gradient steps, data_step: cg}
      - &m_demo {<<: *m_cg, label: + logarithmic loss, loss: log_mse}
      - {<<: *m_demo, label: + lower rate and gain (the demo), lr: 3e-3, network.sharpen: 2}
  demo-radial:
    set: {patch: 48x48}
    grid: &radial
      - {<<: *paper, start: adjoint}
      - *m_adam
      - {<<: *m_step, label: "+ density weights, step of 1.9/L, least-squares start", filtered: true}
      - {<<: *m_sharp, filtered: true}
      - {<<: *m_tv, filtered: true}
      - {<<: *m_flips, filtered: true}
      - {<<: *m_average, filtered: true}
      - {<<: *m_muon, filtered: true}
      - {<<: *m_noise, filtered: true}
      - {<<: *m_phase, filtered: true}
      - {<<: *m_cg, filtered: true}
      - {<<: *m_demo, label: + logarithmic loss (the demo), filtered: true}
  smoke-radial: {grid: *radial}
  smoke-mri: {grid: *mri}
  paper-mri: {grid: *mri}
