# The held-out slices of chest100, after `costa fit` with tomography.yaml and tomography-self-supervised.yaml.
datasets: ["chest100[85:]"]
resize: 64
crop: 64
colours: 1
problems:
  tomography:
    physics:
      class_path: deepinv.physics.Tomography
      init_args:
        angles: [0, 8, 16, 24, 32, 40, 48, 56, 64, 72, 80, 88, 96, 104, 112, 120]
        img_width: 64
        normalize: true
    noise: 0.003
methods: [restore, restore_with]
denoisers:
  truth: {name: runs/tomography/last.ckpt}
  y alone: {name: runs/tomography-self-supervised/last.ckpt}
reference: restore
