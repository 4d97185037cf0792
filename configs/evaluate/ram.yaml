# RAM (Terris et al. 2025), the rival that also needs no tuning, beside restore. deepinv downloads its weights;
# for a local copy, give its path as `pretrained`. LPIPS downloads AlexNet's.
datasets: [CBSD10]
problems:
  gaussian: {kernels: ["gaussian:1.6"]}
  motion: {kernels: [kernels/levin_1.npy, kernels/levin_4.npy]}
  sr2: {scale: 2, kernels: ["gaussian:1.2"]}
  sr4: {scale: 4, kernels: ["gaussian:2.0"]}
methods: [start, anchor, restore, ram]
reconstructors:
  ram: {class_path: deepinv.models.RAM, init_args: {pretrained: true}}
metrics:
  lpips: {class_path: torchmetrics.image.LearnedPerceptualImagePatchSimilarity, init_args: {normalize: true}}
reference: restore
