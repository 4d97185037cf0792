# S, R and D, alone and as anchors, on small crops.
datasets: [set3c]
crop: 48
iterations: 150
problems:
  motion: {kernels: [kernels/levin_8.npy]}
methods: [start, anchor, vanilla, stabilized]
solvers:
  pgd: {name: pgd, gamma: 1.9}
denoisers:
  dncnn: {name: dncnn}
anchors:
  v1c-S: {denoiser: v1c, kind: S}
  v1c-R: {denoiser: v1c, kind: R}
  v1c-D: {denoiser: v1c, kind: D}
