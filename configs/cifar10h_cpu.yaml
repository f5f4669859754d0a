# The paper's EfficientNet-B0 in 20 annealed epochs, for a CPU:
# econformal fit --config configs/cifar10h_cpu.yaml
# After an interruption, the same command goes on from the last whole epoch.
seed_everything: 0
ckpt_path: last
model:
  class_path: lightning_econformal.models.EfficientNetB0
  init_args:
    lr: 0.05
    momentum: 0.9
    weight_decay: 0.0005
data:
  class_path: lightning_econformal.data.CIFAR10H
  init_args:
    batch_size: 64
trainer:
  accelerator: cpu
  max_epochs: 20
  default_root_dir: runs/cifar10h_cpu
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        dirpath: runs/cifar10h_cpu/checkpoints
        save_last: true
    - class_path: lightning_econformal.EConformalCallback
      init_args:
        alpha: 0.3
        target_type: distribution
        calibration_fraction: 0.3
        class_names: [airplane, automobile, bird, cat, deer, dog, frog, horse, ship, truck]
        dirpath: runs/cifar10h_cpu/report
        plot_every_n_epochs: 10
    - class_path: lightning_econformal.OutputWriter
      init_args:
        path: runs/cifar10h_cpu/outputs.npz
        extras: [votes_per_class]
