# A first look, in a minute, with shipped weights.
datasets: [set3c]
crop: 48
iterations: 40
problems:
  motion: {kernels: ["motion:3"]}
  sr2: {kernels: ["gaussian:1.2"], scale: 2}
methods: [start, anchor, vanilla, equivariant, stabilized, converged, restore]
solvers:
  pgd: {name: pgd, gamma: 1.9, sigma: 0.008}
denoisers:
  compact: {name: compact}
