"""Regenerate every page in reports/. Finished runs in reports/runs/ are reused."""

import accuracy
import cycles
import rates
import times

from rician_opt.reports.style import styled

if __name__ == "__main__":
    with styled():
        for page in (times, rates, cycles, accuracy):
            page.build()
