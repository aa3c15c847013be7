"""`aiida-kubo setup`."""

import warnings

import click


@click.command("setup")
@click.option("-p", "--profile", default="kubo", show_default=True, help="The profile to create or complete.")
@click.option("--cp2k", metavar="PATH", help="The CP2K program.  [default: found on the PATH]")
def command(profile: str, cp2k: str | None) -> None:
    """Set up AiiDA to run CP2K on this machine.

    Creates a profile that needs no database or message server, the computer `localhost` and the codes
    `cp2k@localhost` and `python@localhost`. Nothing that exists is changed, so it is safe to run again.
    """
    warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
    from aiida_kubo.profile_setup import set_up

    set_up(profile, cp2k, click.echo)
