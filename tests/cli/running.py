"""Run `nct` in this process, from a command line that is written as in a shell."""

import io
import shlex

import pandas as pd
from click.testing import CliRunner

from nct_torch.cli.main import main


def run(command):
    return CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)


def output(command):
    result = run(command)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def table(command):
    return pd.read_csv(io.StringIO(output(f"{command} --format csv")))
