name: savings
description: What the savings that shrink the paper's CT model cost in PSNR, one after another.
plot: {kind: recipe}
references: [tv]
set: {patch: 8x48x48, tile: 8x32x32}
grid:
  - &none {label: no savings, padding: 16, precision: fp32}
  - &less {label: + padding to 8 and bf16, padding: 8, precision: bf16}
  - &tiles {<<: *less, label: + tiled checkpoints, checkpointing: tiles}
presets:
  demo-cbct:
    grid:
      - *none
      - *less
      - *tiles
      - {<<: *tiles, label: + smaller tiles that do not overlap, tile: 8x24x24}
  smoke-cbct: &smoke
    set: {patch: 8x32x32, tile: 8x16x16}
  smoke-mri: *smoke
  smoke-radial: *smoke
  paper-cbct:
    set: {patch: 8x384x384, tile: 8x112x112}
  paper-mri:
    set: {patch: 8x128x128, tile: 8x72x72}
