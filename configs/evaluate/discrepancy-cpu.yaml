# The discrepancy principle against the peak. cases.csv has each image's PSNR and iteration.
datasets: [set3c]
crop: 48
iterations: 100
problems:
  deblurring: {kernels: [kernels/levin_8.npy]}
  sr2: {kernels: ["gaussian:1.2"], scale: 2}
methods: [vanilla, discrepancy]
solvers:
  pgd: {name: pgd, gamma: 1.0}
denoisers:
  dncnn: {name: dncnn}
