// Makes room for static thread-local storage by executing the program again.
#pragma once

#include "modules/modules.h"

void expect_first_libraries(char **argv, char **envp);
void make_room_for_tls(const struct loaded_file *library);
void first_libraries_loaded(void);
void start_again_without_runtime(void);
