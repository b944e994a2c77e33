project('program', 'c')
threads = dependency('threads')
if meson.get_compiler('c').has_function('pthread_mutex_timedlock', dependencies: threads)
  add_project_arguments('-DHAVE_PTHREAD_MUTEX_TIMEDLOCK', language: 'c')
endif
executable('program', 'main.c', 'library.c', dependencies: threads)
