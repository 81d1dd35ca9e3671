"""Zone tracking, and the robust control invariant sets that make a zone safe to track.

A region is a `Polytope`, and a `Zone` penalises the distance from one in an MPC's cost. `invariant` computes an
invariant set inside a region: `intervals` bounds the model's next state over boxes of states, and `covering` uses those
bounds to select the cells of a grid and to fit a polytope inside them. `cells` holds the result, an `InvariantSet`.
The method and the equation numbers are from Decardi-Nelson and Liu, "Robust economic model predictive control with
zone tracking".
"""
