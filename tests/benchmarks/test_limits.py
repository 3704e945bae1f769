"""The counts of a kernel's work, and the reading of its assembly."""

from benchmarks import assembly, limits

LISTING = """\
_ZN6native7stencil16apply_0123456789B2v1E:
.LBB0_1:
\tvaddsd\t%xmm0, %xmm1, %xmm1
.LBB0_2:
\tvfmadd231pd\t(%rax), %ymm1, %ymm2
\tjne\t.LBB0_2
\tjne\t.LBB0_1
.LBB0_3:
\tvfmadd231pd\t(%rax), %xmm1, %xmm2
\tjb\t.LBB0_3
.LBB0_4:
\tincq\t%rax
\tjb\t.LBB0_4
"""


def test_only_innermost_loops_with_arithmetic_are_counted():
    expected = {"stencil.apply": {assembly.PACKED_FMA: 1, assembly.NARROW: 1}}
    assert assembly.census(LISTING) == expected


def test_the_work_on_kerr_covers_its_liouvillian():
    visit = limits.visit("kerr")
    work = limits.count(visit.generator, limits.Passes(flops=0, loads=0, stores=0, vectors=0))
    # Four neighbours by the drive, two by the jumps, and both parts of the diagonal.
    needed = 2 * (4 * 49 * 50 + 2 * 49**2 + 50**2 + 49 * 50)
    assert needed <= work.flops < 1.5 * needed
    assert visit.terms > 0
