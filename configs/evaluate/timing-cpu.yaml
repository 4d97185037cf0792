# Time per iteration: see seconds_per_iteration in cases.csv. Use one device and a fresh --out.
datasets: [set3c]
limit: 1
iterations: 10
problems:
  motion: {kernels: [kernels/levin_8.npy]}
methods: [vanilla, equivariant, stabilized]
solvers:
  pgd: {name: pgd, gamma: 1.9}
denoisers:
  dncnn: {name: dncnn}
anchors:
  v1c: {denoiser: v1c}
  anchor: {denoiser: anchor}
