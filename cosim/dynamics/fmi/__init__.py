"""Plants from FMUs: simulation models packaged by the Functional Mock-up Interface (FMI) standard.

`fmu` has the public class `FMU`, which runs such a model through FMPy and offers the methods of any plant object.
`archive` reads the file and gives access to its variables. `units` converts between the FMU's units and those of the
controller's model. `steps` divides the intervals of a run into steps that the FMU accepts.
"""
