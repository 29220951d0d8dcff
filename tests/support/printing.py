"""Reading a report as it prints."""

import re


def printed(report):
    """The cells that are not empty, of each line between the rules."""
    lines = re.split(r"\n-{5,}", repr(report))[1].strip().splitlines()
    return [re.split(r" {2,}", line.strip()) for line in lines]
