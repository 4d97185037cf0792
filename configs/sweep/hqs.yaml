# The paper's stability regions, for HQS with DRUNet.
dataset: set3c
iterations: 1000
anchor: {denoiser: v1c}
problem: {kernel: kernels/levin_8.npy}
solver: {name: hqs}
denoiser: {name: drunet}
horizontal: {parameter: rho, points: [0.5, 1, 2, 5, 8, 16, 32, 64]}
vertical: {parameter: sigma, points: [0.005, 0.01, 0.015, 0.02, 0.03, 0.04, 0.06, 0.08]}
