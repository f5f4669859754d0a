# The paper's EfficientNet-B0 on CIFAR-10, validated against the CIFAR-10H votes:
# econformal fit --config configs/cifar10h.yaml
# Add --data.download=true to fetch the data.
seed_everything: 0
model:
  class_path: lightning_econformal.models.EfficientNetB0
  init_args:
    lr: 0.1
    momentum: 0.9
    weight_decay: 0.0005
data:
  class_path: lightning_econformal.data.CIFAR10H
  init_args:
    batch_size: 512
trainer:
  max_epochs: 100
  default_root_dir: runs/cifar10h
  callbacks:
    - class_path: lightning_econformal.EConformalCallback
      init_args:
        alpha: 0.3
        target_type: distribution
        calibration_fraction: 0.3
        class_names: [airplane, automobile, bird, cat, deer, dog, frog, horse, ship, truck]
        dirpath: runs/cifar10h/report
        plot_every_n_epochs: 10
    - class_path: lightning_econformal.OutputWriter
      init_args:
        path: runs/cifar10h/outputs.npz
        extras: [votes_per_class]
