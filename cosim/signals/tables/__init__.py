"""Turns a file or an in-memory table into times and numbers. What could mean two things is refused, never guessed.

Every source first becomes a `DataTable`: a CSV file or a workbook in ``files.py`` (with ``workbooks.py``), a DataFrame
in ``frames.py``, and a NetCDF file or a Dataset in ``datasets.py``. ``columns.py`` then decides which columns hold the
time and which the values, with the help of ``titles.py``. Last, ``cells.py`` reads the values, and ``times.py`` reads
the times, with ``time_text.py`` to parse each one and ``time_zones.py`` to convert it to UTC.

The messages of errors begin in lower case, since ``series.py`` puts "Cannot read <file>: " before them.
"""
