# The curves of η, θ, PSNR and the step norm, averaged over nine kernels.
datasets: [set3c]
iterations: 1000
problems:
  deblurring:
    kernels: [kernels/levin_1.npy, kernels/levin_2.npy, kernels/levin_3.npy, kernels/levin_4.npy, kernels/levin_5.npy, kernels/levin_6.npy, kernels/levin_7.npy, kernels/levin_8.npy, "gaussian:1.6"]
methods: [vanilla, stabilized]
solvers:
  pgd: {name: pgd, gamma: 2.05, sigma: 5/255}
  hqs: {name: hqs, rho: 5, sigma: 5/255}
  red: {name: red, gamma: 1.6, lam: 0.125, sigma: 0.04}
denoisers:
  dncnn: {name: dncnn}
  diffunet: {name: diffunet}
  drunet: {name: drunet}
  gsdrunet: {name: gsdrunet}
pairs: [[pgd, dncnn], [hqs, diffunet], [hqs, drunet], [red, gsdrunet]]
anchors:
  v1c: {denoiser: v1c, rho: 5}
