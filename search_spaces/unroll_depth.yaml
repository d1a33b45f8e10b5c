name: unroll_depth
description: PSNR, memory and step time against the number of unrolled iterations.
plot: {kind: axis, x: unroll_depth}
grid:
  method: [unrolled, postprocess]
  unroll_depth: [1, 2, 3, 5]
presets:
  demo-cbct: &demo
    set: {patch: 8x24x24}
  demo-radial: *demo
