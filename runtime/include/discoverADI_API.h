/* The name that Oracle Developer Studio gives to these calls' header. */
#include "adi.h"
