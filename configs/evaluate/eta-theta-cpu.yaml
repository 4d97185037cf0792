# The curves of η, θ, PSNR and the step norm, averaged over nine kernels.
datasets: [set3c]
limit: 1
crop: 48
iterations: 150
problems:
  deblurring:
    kernels: [kernels/levin_1.npy, kernels/levin_2.npy, kernels/levin_3.npy, kernels/levin_4.npy, kernels/levin_5.npy, kernels/levin_6.npy, kernels/levin_7.npy, kernels/levin_8.npy, "gaussian:1.6"]
methods: [vanilla, stabilized]
solvers:
  pgd: {name: pgd, gamma: 1.9}
denoisers:
  dncnn: {name: dncnn}
anchors:
  v1c: {denoiser: v1c}
