"""`python -m rician_opt` is the rician-opt command."""

from rician_opt.cli import main

if __name__ == "__main__":
    main()
