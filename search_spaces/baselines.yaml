name: baselines
description: Every method of the paper's Tables 1 and 2.
plot: {kind: baselines}
grid:
  method: [inr, dpir, pnp, postprocess, unrolled]
  patch: [32x32, 8x32x32]
presets:
  demo-mri:
    grid: {method: [inr, dpir, pnp, postprocess, unrolled], patch: [64x64, 8x32x32]}
  smoke-cbct: &smoke
    grid: {method: [inr, dpir, pnp, postprocess, unrolled], patch: [16x16, 8x16x16]}
  smoke-mri: *smoke
  smoke-radial: *smoke
  paper-cbct:
    references: [fdk, tv]
    grid:
      - {method: [inr, dpir]}
      - {method: [pnp, postprocess], patch: [384x384, 8x384x384], batch_size: 4, accumulation: 1}
      - {method: unrolled, patch: 384x384, batch_size: 4, accumulation: 1}
      - {method: unrolled, patch: [full, 8x384x384]}
  paper-mri:
    references: [rss, tv]
    grid:
      - {method: [inr, dpir]}
      - {method: [pnp, postprocess], patch: [218x170, full]}
      - {method: unrolled, patch: [218x170, full, 128x128, 8x128x128]}
