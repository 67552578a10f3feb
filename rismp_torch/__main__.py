"""``python -m rismp_torch`` is ``rismp``."""

from rismp_torch.cli.run import main

if __name__ == "__main__":
    main()
