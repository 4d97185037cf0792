# The start, the anchor's fixed point, restore and USRNet-tiny, on the paper's whole protocol. Runs on a CPU.
datasets: [CBSD10]
problems:
  gaussian: {kernels: ["gaussian:1.6"]}
  motion:
    kernels: [kernels/levin_1.npy, kernels/levin_2.npy, kernels/levin_3.npy, kernels/levin_4.npy, kernels/levin_5.npy, kernels/levin_6.npy, kernels/levin_7.npy, kernels/levin_8.npy]
  sr2: {scale: 2, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]}
  sr3: {scale: 3, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]}
  sr4: {scale: 4, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]}
methods: [start, anchor, restore, usrnet]
reference: restore
