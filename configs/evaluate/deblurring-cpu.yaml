# The PGD + DnCNN row of the deblurring table, on small crops.
datasets: [CBSD10]
crop: 64
iterations: 500
problems:
  gaussian: {kernels: ["gaussian:1.6"]}
  motion:
    kernels: [kernels/levin_1.npy, kernels/levin_2.npy, kernels/levin_3.npy, kernels/levin_4.npy, kernels/levin_5.npy, kernels/levin_6.npy, kernels/levin_7.npy, kernels/levin_8.npy]
    kernels_per_image: 1
methods: [start, anchor, vanilla, stabilized, converged, restore]
solvers:
  pgd: {name: pgd, gamma: 1.9}
denoisers:
  dncnn: {name: dncnn}
anchors:
  anchor: {denoiser: anchor}
  v1c: {denoiser: v1c}
