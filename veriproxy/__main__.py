"""Makes `python -m veriproxy` the same as `veriproxy`."""

from veriproxy.cli import main

if __name__ == "__main__":
    main(prog_name="veriproxy")
