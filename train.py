"""Train a model: `python train.py model=unfolded`. See conf/train.yaml and docs/training.md."""

from unfolded_admm.training.command import main

if __name__ == "__main__":
    main()
