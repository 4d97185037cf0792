# WCRR beside our results, on small crops. It needs its authors' checkpoint at COSTA_DATA/weights/wcrr_cnn.pth.
datasets: [CBSD10]
crop: 48
problems:
  gaussian: {kernels: ["gaussian:1.6"]}
  motion:
    kernels: [kernels/levin_1.npy, kernels/levin_2.npy, kernels/levin_3.npy, kernels/levin_4.npy, kernels/levin_5.npy, kernels/levin_6.npy, kernels/levin_7.npy, kernels/levin_8.npy]
    kernels_per_image: 1
  sr2: {scale: 2, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"], kernels_per_image: 1}
methods: [start, wcrr, anchor, restore]
anchors:
  v1c: {denoiser: v1c}
  anchor: {denoiser: anchor}
