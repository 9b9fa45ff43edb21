"""Maximum likelihood, penalised where smoothness is learnt."""
