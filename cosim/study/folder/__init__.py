"""The folder in which a study stores its runs, and the checks that let it resume safely.

`manifest` defines the folder's layout and reads its ``study.json``. `folder` locks the folder, writes that file, and
refuses a sweep whose scenario is not the stored one. For this, `identity` reduces a scenario to a record of hashes,
using `expressions` for equations and `digest` for all other Python objects. `released` makes the same check for the
folders of the first two releases, which have an older kind of record. `index` caches what is in each run's file, so
that resuming and reading a study need not open it.
"""
