defaults:
  - quiet
  - _self_

device: auto
trials: 8
speed_trials: null   # at the paper's size; null is 8 on a CPU and 512 on a GPU, and 0 leaves it out

hydra:
  job:
    name: rismp-check
  help:
    app_name: rismp-check
    header: |
      rismp-check prints the versions and the devices, checks the device, and compares each receiver with the CPU.
      Then it times BAMP, BUTAMP and BVAMP, plain and compiled.
