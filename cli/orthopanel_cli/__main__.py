"""`python -m orthopanel_cli`."""

from orthopanel_cli.main import main

if __name__ == "__main__":
    main()
