# DnCNN before and after `costa fit --config converged`, on test images and kernels that the training has not seen.
datasets: [CBSD10]
crop: 64
problems:
  motion:
    kernels: [kernels/levin_1.npy, kernels/levin_2.npy, kernels/levin_3.npy, kernels/levin_4.npy, kernels/levin_5.npy, kernels/levin_6.npy, kernels/levin_7.npy, kernels/levin_8.npy]
    kernels_per_image: 1
methods: [anchor, converged]
solvers:
  pgd: {name: pgd, gamma: 1.9}
denoisers:
  dncnn: {name: dncnn}
  fine-tuned: {name: runs/converged/last.ckpt}
reference: converged, pgd + dncnn, anchor
