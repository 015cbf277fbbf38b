"""Takes models as CasADi users have them: Function, callable, DaeBuilder, Opti and rockit."""
