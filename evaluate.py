"""Draw the NMSE figures: `python evaluate.py [experiment=NAME] [key=value ...]`."""

from unfolded_admm.evaluation.command import main

if __name__ == "__main__":
    main()
