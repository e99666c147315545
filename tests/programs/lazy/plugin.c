// A library for first_calls.c to load.
#include "many_functions.h"

long call_in_plugin(int number, const long *block) { return functions[number](block, 2); }
