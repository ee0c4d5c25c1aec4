"""Predictors: each turns data or a model into the same `Prediction` record.

    Predictor
        StateSpace                     from a model
        ARX                            from a difference equation
        DataPredictor                  from a Hankel matrix
            RobustHankel               LowRankHankel
            DeePC, SparseHankel
            LeastSquaresPredictor      ProjectedHankel, GammaDDPC, SignalMatrix
                ExactPredictor         NominalHankel, SPC
            StochasticHankel
        Derived                        from another predictor
            Wrapper                    Segmented, Rescaled, OffsetFree, NoiseModel
            FinalControlError
            Increments

`LiftedHankel` stands apart: it is nonlinear, so it has no such record.

Equinox modules are dataclasses to a type checker, which gives a class without `__init__` one made
from its fields. That is why some classes here repeat their parent's constructor.
"""
