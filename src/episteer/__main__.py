"""`episteer` and `python -m episteer`."""


def main() -> None:
    """Nothing is imported before the guard, so that Ctrl-C is quiet from the first moment."""
    try:
        from episteer.cli import main as command

        command.main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
