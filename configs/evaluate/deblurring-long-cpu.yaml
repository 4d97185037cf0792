# Under Gaussian blur, PGD + DnCNN collapses late. This trades the size of the crops for iterations.
datasets: [CBSD10]
crop: 32
iterations: 1500
problems:
  gaussian: {kernels: ["gaussian:1.6"]}
methods: [start, anchor, vanilla, stabilized]
solvers:
  pgd: {name: pgd, gamma: 1.9}
denoisers:
  dncnn: {name: dncnn}
