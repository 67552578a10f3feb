name: state_evolution
