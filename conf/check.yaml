defaults:
  - quiet
  - _self_

device: auto
trials: 8

hydra:
  job:
    name: rismp-check
  help:
    app_name: rismp-check
    header: |
      rismp-check prints the versions and the devices, checks the device, and compares each receiver with the CPU.
